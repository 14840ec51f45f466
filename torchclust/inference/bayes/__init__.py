"""Posterior draws by SVI and NUTS, and what is computed from them."""
