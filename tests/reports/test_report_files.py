"""Report files that cannot be written."""

import errno
import os
from pathlib import Path

import pytest

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.reports.report_files import clear_report_file, write_report_file


@pytest.mark.parametrize("step", [clear_report_file, lambda path: write_report_file(path, "{}")])
def test_a_read_only_folder_is_reported_with_the_file_and_the_remedy(tmp_path, monkeypatch, step):
    def refuse(*args, **kwargs):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    path = tmp_path / "out" / "report.json"
    with monkeypatch.context() as patch:
        patch.setattr(Path, "mkdir", refuse)  # Permission bits would not stop root.
        with pytest.raises(PotatoEvalError) as caught:
            step(path)
    for fact in (str(path), os.strerror(errno.EROFS), "writable"):
        assert fact in str(caught.value)
