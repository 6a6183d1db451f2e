from jasr.cli import main

main()
