from psfprep.cli.app import main

raise SystemExit(main())
