"""For spark-submit. Takes the flags of `spark-qrsub reproduce`."""

import sys

from spark_qrsub.cli import main

if __name__ == "__main__":
    sys.exit(main(["reproduce", *sys.argv[1:]]))
