from tests.readers.conftest import remote  # noqa: F401
