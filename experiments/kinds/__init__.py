"""The kinds of study that suit any stock. Each has a `study` module and a `report` module."""
