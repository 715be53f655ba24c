-- Times are nanoseconds since the Unix epoch. Long values come last in a row, so that
-- reading the other columns never follows an overflow chain.

-- One row.
CREATE TABLE node (
    id TEXT NOT NULL,
    last_stamp INTEGER NOT NULL DEFAULT 0,
    -- The pages that `messages` takes, and the bytes of its rows at priority 0.
    -- The difference is the most that pruning could free.
    stored_bytes INTEGER NOT NULL DEFAULT 0,
    permanent_bytes INTEGER NOT NULL DEFAULT 0,
    -- The bytes of all envelopes that were ever queued for gossip.
    gossip_end INTEGER NOT NULL DEFAULT 0
) STRICT;
INSERT INTO node (id) VALUES (lower(hex(randomblob(8))));

CREATE TABLE notes (
    name TEXT PRIMARY KEY,
    value TEXT NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE spaces (
    kind TEXT NOT NULL,
    pipeline TEXT NOT NULL,
    name TEXT NOT NULL,
    space INTEGER NOT NULL,
    -- For id marks: those from before this time may have been pruned.
    horizon INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (kind, pipeline, name)
) STRICT, WITHOUT ROWID;

-- `key` is the message's timestamp, big-endian, and then its id.
CREATE TABLE ids (
    space INTEGER NOT NULL,
    key BLOB NOT NULL,
    PRIMARY KEY (space, key)
) STRICT, WITHOUT ROWID;

-- It has a rowid because a search of a table without one loads each value that it passes.
CREATE TABLE keys (
    space INTEGER NOT NULL,
    expires INTEGER,
    key BLOB NOT NULL,
    value BLOB NOT NULL
) STRICT;
CREATE UNIQUE INDEX keys_by_key ON keys (space, key);
CREATE INDEX keys_by_expiry ON keys (expires) WHERE expires IS NOT NULL;

CREATE TABLE messages (
    number INTEGER PRIMARY KEY,
    pipeline TEXT NOT NULL,
    priority INTEGER NOT NULL,
    -- The space in which its content key is unique.
    once INTEGER,
    time INTEGER NOT NULL,
    id BLOB NOT NULL,
    kind TEXT NOT NULL,
    content_key TEXT,
    local TEXT NOT NULL,
    envelope BLOB NOT NULL
) STRICT;
CREATE INDEX messages_to_prune ON messages (priority DESC) WHERE priority > 0;
CREATE UNIQUE INDEX messages_once ON messages (once, content_key) WHERE once IS NOT NULL;

CREATE TABLE outbox (
    number INTEGER PRIMARY KEY,
    pipeline TEXT NOT NULL,
    -- `@STAGE` for a message that waits to go through that stage.
    destination TEXT NOT NULL,
    stage TEXT NOT NULL,
    -- Shared by the copies of one message.
    family INTEGER,
    -- The message's outcome has been counted.
    counted INTEGER NOT NULL,
    attempts INTEGER NOT NULL,
    -- Its place in the lineage, if it has one.
    tree INTEGER,
    trip INTEGER,
    -- From 0, low, to 3, critical.
    priority INTEGER NOT NULL,
    time INTEGER NOT NULL,
    id BLOB NOT NULL,
    kind TEXT NOT NULL,
    local TEXT NOT NULL,
    envelope BLOB NOT NULL
) STRICT;
CREATE INDEX outbox_by_destination ON outbox (pipeline, destination, priority);
CREATE INDEX outbox_by_family ON outbox (family) WHERE family IS NOT NULL;
CREATE INDEX outbox_by_trip ON outbox (tree, trip) WHERE tree IS NOT NULL;

CREATE TABLE gossip (
    -- `gossip_end` as it stood after this envelope. A peer's progress is one of these.
    position INTEGER PRIMARY KEY,
    time INTEGER NOT NULL,
    sender TEXT NOT NULL,
    envelope BLOB NOT NULL
) STRICT;

CREATE TABLE dead_letters (
    -- People refer to a dead letter by this, so it is never given out twice.
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    pipeline TEXT NOT NULL,
    stage TEXT NOT NULL,
    destination TEXT,
    reason TEXT NOT NULL,
    -- Its size, if it counts against the quota for failures that a stranger can cause.
    stranger_bytes INTEGER,
    tree INTEGER,
    trip INTEGER,
    time INTEGER NOT NULL,
    id BLOB NOT NULL,
    kind TEXT NOT NULL,
    detail TEXT NOT NULL,
    local TEXT NOT NULL,
    envelope BLOB NOT NULL
) STRICT;
CREATE INDEX dead_letters_of_strangers ON dead_letters (pipeline, stranger_bytes)
    WHERE stranger_bytes IS NOT NULL;
CREATE INDEX dead_letters_by_pipeline ON dead_letters (pipeline);
CREATE INDEX dead_letters_by_trip ON dead_letters (tree, trip) WHERE tree IS NOT NULL;

-- To count the letters themselves would be to read them all.
CREATE TABLE dead_letter_counts (
    pipeline TEXT PRIMARY KEY,
    count INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE TRIGGER dead_letter_added AFTER INSERT ON dead_letters BEGIN
    INSERT INTO dead_letter_counts VALUES (new.pipeline, 1)
    ON CONFLICT DO UPDATE SET count = count + 1;
END;
CREATE TRIGGER dead_letter_removed AFTER DELETE ON dead_letters BEGIN
    UPDATE dead_letter_counts SET count = count - 1 WHERE pipeline = old.pipeline;
END;
CREATE TRIGGER dead_letter_moved AFTER UPDATE OF pipeline ON dead_letters BEGIN
    UPDATE dead_letter_counts SET count = count - 1 WHERE pipeline = old.pipeline;
    INSERT INTO dead_letter_counts VALUES (new.pipeline, 1)
    ON CONFLICT DO UPDATE SET count = count + 1;
END;

-- An input or a tick, with all that came of it. `tree` is its first trip.
CREATE TABLE lineage_trees (
    tree INTEGER PRIMARY KEY,
    -- The longest `keep` of its pipelines.
    keep INTEGER NOT NULL,
    expires INTEGER NOT NULL,
    -- Some of its rows were pruned, or could not be written.
    partial INTEGER NOT NULL
) STRICT;
CREATE INDEX lineage_by_expiry ON lineage_trees (expires);

-- One message in one pipeline. `trip` is the time when it began, which no other has.
CREATE TABLE lineage_trips (
    tree INTEGER NOT NULL,
    trip INTEGER NOT NULL,
    parent INTEGER,
    pipeline TEXT NOT NULL,
    via TEXT NOT NULL,
    -- Its pipeline keeps lineage.
    traced INTEGER NOT NULL,
    id BLOB NOT NULL,
    state TEXT NOT NULL,
    reason TEXT,
    detail TEXT,
    PRIMARY KEY (tree, trip)
) STRICT, WITHOUT ROWID;
CREATE INDEX lineage_by_parent ON lineage_trips (tree, parent);
CREATE INDEX lineage_by_first_id ON lineage_trips (id);
CREATE INDEX lineage_pending ON lineage_trips (tree) WHERE state = 'pending';

-- One stage of a trip or, unless `destination` is empty, one of that stage's copies.
CREATE TABLE lineage (
    tree INTEGER NOT NULL,
    trip INTEGER NOT NULL,
    stage TEXT NOT NULL,
    destination TEXT NOT NULL,
    place INTEGER,
    -- The SHA-256 of the payload as it entered, and of the stage's file.
    input BLOB,
    file BLOB,
    -- The id that the stage gave the message, if that is a new one.
    id BLOB,
    state TEXT NOT NULL,
    reason TEXT,
    detail TEXT,
    PRIMARY KEY (tree, trip, stage, destination)
) STRICT, WITHOUT ROWID;
CREATE INDEX lineage_by_later_id ON lineage (id) WHERE id IS NOT NULL;

-- An id is its prefix, `stamp` and `random`. `stamp` is when it was made.
CREATE TABLE invocations (
    stamp INTEGER PRIMARY KEY,
    random INTEGER NOT NULL,
    action TEXT NOT NULL,
    tenant TEXT NOT NULL,
    client TEXT NOT NULL,
    status TEXT NOT NULL,
    -- Set when it ends, if it is not kept for ever.
    expires INTEGER,
    -- While it is pending: the stage where it goes on, and in `local` and `envelope` its message.
    stage TEXT,
    facts TEXT NOT NULL,
    parameters BLOB NOT NULL,
    result BLOB,
    local TEXT,
    envelope BLOB
) STRICT;
CREATE INDEX invocations_pending ON invocations (stamp) WHERE stage IS NOT NULL;
CREATE INDEX invocations_by_expiry ON invocations (expires) WHERE expires IS NOT NULL;

CREATE TABLE events (
    -- In the order of their commits.
    number INTEGER PRIMARY KEY,
    invocation INTEGER NOT NULL,
    stamp INTEGER NOT NULL,
    random INTEGER NOT NULL,
    kind TEXT NOT NULL,
    payload BLOB NOT NULL
) STRICT;
CREATE INDEX events_by_invocation ON events (invocation);

-- The sums outlast the invocations.
CREATE TABLE costs (
    tenant TEXT NOT NULL,
    client TEXT NOT NULL,
    action TEXT NOT NULL,
    invocations INTEGER NOT NULL,
    fuel INTEGER NOT NULL,
    nanos INTEGER NOT NULL,
    -- In millionths.
    price INTEGER NOT NULL,
    PRIMARY KEY (tenant, client, action)
) STRICT, WITHOUT ROWID;
