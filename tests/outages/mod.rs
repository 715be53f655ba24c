//! Killed nodes, lost brokers and full disks.
