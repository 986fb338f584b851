"""`potato-eval traces search` and `traces slices`."""

from __future__ import annotations

from typing import Any

import click

from pytest_potato_eval.cli.output import json_option, print_json, print_table, say
from pytest_potato_eval.curation import searching
from pytest_potato_eval.curation.searching import Vectors
from pytest_potato_eval.pipeline.project import Project
from pytest_potato_eval.text import plural


@click.command()
@click.argument("query", required=False)
@click.option("--anchor-id", metavar="ID", help="Instead of a query: find traces like this one.")
@click.option("--slice", metavar="NAME", help="Instead of a query: list a saved slice's members.")
@click.option("--top-k", type=int, metavar="N", help="The most results. Default: 10, or all of a slice.")
@click.option("--threshold", type=float, metavar="COSINE", help="Leave out traces less similar than this.")
@click.option("--save", metavar="NAME", help="Save the search as a slice, which new traces join.")
@click.option("--to-dataset", metavar="NAME", help="Add the results to a dataset, without near-duplicates.")
@click.option(
    "--duplicate-at",
    default=searching.DUPLICATE_AT,
    show_default=True,
    metavar="COSINE",
    help="Tasks this similar are near-duplicates.",
)
@json_option
def search(
    save: str | None, to_dataset: str | None, duplicate_at: float, as_json: bool, **asked: Any
) -> None:
    """Find the ingested traces nearest in meaning to a text or to another trace."""
    wanted = searching.Search(**asked)
    vectors = Vectors(Project.find())
    hits = searching.find(vectors, wanted)
    if as_json:
        print_json({"results": hits})
    elif hits:
        print_table(
            ["id", "score", "text"], ([hit["id"], f"{hit['score']:.3f}", hit["text"]] for hit in hits)
        )
    else:
        say("No ingested trace matches.")
    if save:
        searching.save_slice(vectors, save, wanted)
        say(f"Saved the slice {save}.", err=as_json)
    if to_dataset:
        curated, repeats = searching.send_to_dataset(vectors, to_dataset, wanted, duplicate_at)
        say("\n".join([*curated.lines(), f"Left out {plural(len(repeats), 'near-duplicate')}."]), err=as_json)


@click.command()
@click.option("--delete", metavar="NAME", help="Delete this slice. Its traces stay.")
def slices(delete: str | None) -> None:
    """List the saved searches."""
    store = Project.find().store
    if delete:
        searching.delete_slice(store, delete)
        say(f"Deleted the slice {delete}.")
    elif saved := searching.slices(store):
        columns = ("name", "threshold", "text")
        print_table(columns, ([row[column] for column in columns] for row in saved))
    else:
        say("There is no slice yet. Save one with `potato-eval traces search --save NAME`.")
