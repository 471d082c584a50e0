"""Networks that learn an equilibrium. Nothing here plans or builds a grid."""
