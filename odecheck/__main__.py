from odecheck.cli import main

main()
