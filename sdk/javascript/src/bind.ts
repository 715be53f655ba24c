// Adapts a stage's module to the exports in stage.wit.

import { explain } from "./explain.ts";
import { Message } from "./message.ts";
import { type Settings, table } from "./setting.ts";
import { Stop, fail } from "./verdict.ts";

interface Module {
  settings?: Settings;
  init?(config: unknown): unknown;
  process(message: Message, config: unknown): unknown;
  tick?(message: Message, config: unknown, closing: boolean): unknown;
}

const CONTINUE = { tag: "continue" };

function verdict(answer: unknown) {
  if (answer === undefined) return CONTINUE;
  if (answer instanceof Stop) return answer;
  return fail(
    `\`process\` returned a value of type ${typeof answer}; return nothing, drop(reason) or fail(detail)`,
  );
}

const failure = (thrown: unknown) => fail(explain(thrown));

/** The bindings turn a thrown string into a result's error, and trap on an `Error`. */
async function settle(call: () => unknown): Promise<void> {
  let answer;
  try {
    answer = await call();
  } catch (thrown) {
    answer = failure(thrown);
  }
  if (answer instanceof Stop && answer.tag === "fail") throw answer.val;
}

export function bind(module: Module) {
  let config: unknown;
  const stage = {
    init: (json: string) =>
      settle(() => {
        config = JSON.parse(json);
        try {
          if (module.settings) config = table(module.settings)(config);
        } catch (error) {
          return fail(`config: ${(error as Error).message}`);
        }
        return module.init?.(config);
      }),

    // Not `async`, so that a plain stage pays for no promise.
    process(payload: Uint8Array) {
      try {
        const answer = module.process(new Message(payload), config);
        return answer instanceof Promise
          ? answer.then(verdict, failure)
          : verdict(answer);
      } catch (thrown) {
        return failure(thrown);
      }
    },
  };
  const timer = {
    tick: (closing: boolean) =>
      settle(() =>
        module.tick?.(new Message(new Uint8Array()), config, closing),
      ),
  };
  return { stage, timer };
}
