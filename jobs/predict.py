"""For spark-submit. Takes the flags of `spark-qrsub predict`."""

import sys

from spark_qrsub.cli import main

if __name__ == "__main__":
    sys.exit(main(["predict", *sys.argv[1:]]))
