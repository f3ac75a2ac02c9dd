from pp_topoid._edges.cli import main

raise SystemExit(main())
