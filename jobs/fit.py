"""For spark-submit. Takes the flags of `spark-qrsub fit`."""

import sys

from spark_qrsub.cli import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
