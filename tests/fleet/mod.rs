//! Several nodes on one stream: NATS, and shared subscriptions.

mod cluster;
