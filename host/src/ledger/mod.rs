//! The data folder and its ledger. The only place with SQL.
