"""The command-line jobs: one thin absl entry point each, and what they share."""
