from darcyx.cli.main import main

main()
