from schurcast.cli import main

main()
