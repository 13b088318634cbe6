"""Puts printers on PCs, through an agent that is deployed once.

`assigning` changes assignments, and `fleet` holds them in memory. A PC's `check_in` reaches
`views`, which answer with one of `plans`, made of `installs`, and keep its part in `reports`.
`packaging` makes the agent's package of the sources in `agent/`, also as `intunewin`.
"""
