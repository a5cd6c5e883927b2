"""What is wanted and what is found: specs, demands, the one verdict, designs and tables."""
