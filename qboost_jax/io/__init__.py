"""Everything that touches files. Plotting and table libraries load only where they are used."""
