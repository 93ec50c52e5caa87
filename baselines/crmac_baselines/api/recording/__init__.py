"""Wrappers that record what each action loses: in `info`, or in the ledger of a budgeted run."""
