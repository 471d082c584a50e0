"""Play any policy for cash, and certify it. Nothing here knows a solver."""
