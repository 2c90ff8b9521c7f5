"""Paid jobs on any provider: the journal, budgets, quotes and retries."""
