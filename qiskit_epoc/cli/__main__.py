from qiskit_epoc.cli import main

raise SystemExit(main())
