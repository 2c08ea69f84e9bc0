import pytest


@pytest.fixture(scope="session")
def remote(spark, tmp_path_factory):
    """A temporary path as a URI that only Spark can follow, like one on HDFS."""
    base = tmp_path_factory.getbasetemp()
    spark.conf.set("fs.viewfs.mounttable.tests.link./mounted", base.as_uri())
    return lambda path: f"viewfs://tests/mounted/{path.relative_to(base)}"
