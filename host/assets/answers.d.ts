// What the node answers, as far as the page reads it.

export interface Status {
  node: string;
  state: string;
  time_ms: number;
  uptime_secs: number;
  uptime_ms: number;
  pipelines: Record<string, Pipeline>;
  reload: { ok: boolean; time: string; error?: string } | null;
  dead_letters: number | null;
}

export interface Counts {
  continue: number;
  drop: number;
  fail: number;
}

export interface Pipeline {
  base: string;
  paused: boolean;
  queued: number;
  received: number;
  dead_letters?: number | null;
  outcomes: Counts & { dead_letters: number; stops: Stop[] };
  stages: Stage[];
  connections: Connection[];
}

export interface Stop {
  outcome: string;
  stage: string;
  reason: string;
  count: number;
}

export interface Stage {
  name: string;
  file?: string;
  sha256?: string;
  calls?: Counts;
  timed?: { calls: number; seconds: number; p50: number | null; p99: number | null };
  fuel?: number;
  memory?: number;
  restarts?: number;
  waiting?: number;
  oldest_secs?: number;
  rollback?: {
    rolled_back: boolean;
    previous?: string | null;
    refused?: string;
    failures?: number;
    error: string | null;
  };
  shadow?: Shadow;
}

export interface Shadow {
  sha256: string;
  compared: number;
  disagreed: number;
  skipped: number;
  fuel: { live: number | null; shadow: number | null };
  samples: {
    id: string | null;
    payload: string | null;
    differs: string[];
    live: Deed;
    shadow: Deed;
  }[];
}

export interface Deed {
  outcome: string;
  reason: string | null;
  detail: string | null;
  payload: string | null;
  children: number;
}

export interface Connection {
  name: string;
  direction: "in" | "out";
  state: string;
  up: boolean;
  waiting?: number;
  stage?: string;
  pipeline?: string;
  sent?: number;
  oldest_secs?: number | null;
}

export interface Letters {
  letters: Letter[];
  next: number | null;
}

export interface Letter {
  number: number;
  time: string;
  pipeline: string;
  id: string;
  kind: string;
  stage: string;
  destination: string | null;
  reason: string;
  detail: string;
  damaged?: string;
  from?: string;
  verified?: boolean;
  headers?: Record<string, string>;
  metadata?: Record<string, string>;
  payload?: { bytes: number; cut: boolean; text?: string; base64?: string };
}
