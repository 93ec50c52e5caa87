"""Lets `python -m crmac_agents` run the `crmac` command."""

from crmac_agents.cli import main

if __name__ == "__main__":
    main()
