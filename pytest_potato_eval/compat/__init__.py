"""All that exists only for what earlier releases stored. Import it only where such data has been met."""
