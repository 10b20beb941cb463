"""The specs behind docs/results.md, and what turns their runs into its tables and picture."""
