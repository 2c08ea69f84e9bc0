"""For spark-submit. Takes the flags of `spark-qrsub simulate`."""

import sys

from spark_qrsub.cli import main

if __name__ == "__main__":
    sys.exit(main(["simulate", *sys.argv[1:]]))
