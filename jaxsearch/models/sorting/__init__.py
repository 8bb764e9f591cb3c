"""Sorting of workers, firms and locations over the business cycle (Lise and Robin, 2017; Valdes-Bobes, 2023)."""
