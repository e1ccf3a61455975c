from femdca._cli.main import run

raise SystemExit(run())
