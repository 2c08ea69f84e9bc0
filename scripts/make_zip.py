"""Zip the package for spark-submit --py-files. Usage: make_zip.py OUT.zip"""

import sys
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

root = Path(__file__).parents[1]
with ZipFile(sys.argv[1], "w", ZIP_DEFLATED) as archive:
    for path in sorted((root / "spark_qrsub").rglob("*")):
        if "__pycache__" not in path.parts:
            archive.write(path, path.relative_to(root))
