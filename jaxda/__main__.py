from jaxda.experiment.cli import main

main()
