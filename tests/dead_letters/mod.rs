//! The commands `dlq` and `ledger`.
