"""How results look: tables, figures, and what every result can do."""
