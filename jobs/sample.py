"""For spark-submit. Takes the flags of `spark-qrsub sample`."""

import sys

from spark_qrsub.cli import main

if __name__ == "__main__":
    sys.exit(main(["sample", *sys.argv[1:]]))
