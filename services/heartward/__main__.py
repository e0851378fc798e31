from heartward.cli import main

main()
