from tests.llm.conftest import no_real_credentials, server  # noqa: F401
