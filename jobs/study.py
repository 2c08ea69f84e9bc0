"""For spark-submit. Takes the flags of `spark-qrsub study`."""

import sys

from spark_qrsub.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", *sys.argv[1:]]))
