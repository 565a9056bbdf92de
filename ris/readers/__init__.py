"""Files that other tools wrote: models, systems and tables of draws."""
