from barm._cli.main import main

main()
