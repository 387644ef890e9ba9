"""Users' rows as tables of typed columns, and what is made of them without their labels."""
