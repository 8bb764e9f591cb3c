"""Enterprise zones with search and spatial frictions (Sidibé, 2011, essay 2)."""
