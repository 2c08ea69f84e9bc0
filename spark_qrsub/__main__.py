from spark_qrsub.cli import main

raise SystemExit(main())
