// What the host calls, and the verdicts that it reads.

#include "internal.h"

#include <stdlib.h>
#include <string.h>

// The cases of the WIT's `verdict`, whose layout sh_verdict has.
enum { CONTINUE, DROP, FAIL };

sh_verdict sh_continue(void) { return (sh_verdict){CONTINUE, SH_NONE}; }

sh_verdict sh_drop(const char *format, ...) {
  FORMAT(text, format);
  return (sh_verdict){DROP, text};
}

sh_verdict sh_fail(const char *format, ...) {
  FORMAT(text, format);
  return (sh_verdict){FAIL, text};
}

void sh_abort(const char *file, int line, const char *format, ...) {
  FORMAT(text, format);
  // The host puts the last error before a trap into the failure's detail.
  sh_log(SH_ERROR, "assertion failed at %s:%d: %.*s", file, line, SH_ARG(text));
  __builtin_trap();
}

// The host reads an answer's text after the call has returned, so the arena is
// emptied only when the next call starts. That saves a post-return call.
static bool answered;

static void start_call(void) {
  if (answered)
    sh_arena_reset();
  answered = false;
}

static const void *answer(sh_verdict verdict) {
  static sh_verdict kept;
  kept = verdict;
  answered = true;
  return &kept;
}

// A `result<_, string>` is laid out as a verdict with only two cases.
static const void *answer_result(sh_verdict verdict) {
  verdict.tag = verdict.tag != CONTINUE;
  return answer(verdict);
}

SH_EXPORT_("cabi_realloc")
void *sh_export_realloc(void *old, size_t old_size, size_t align, size_t size) {
  (void)align;
  start_call();
  void *memory = sh_alloc(size);
  return old_size ? memcpy(memory, old, old_size < size ? old_size : size)
                  : memory;
}

// The WASI adapter takes its stack and state at the first `printf` or the like.
// They must outlive that call, so they cannot come from the arena.
SH_EXPORT_("cabi_realloc_adapter")
void *sh_export_adapter_realloc(void *old, size_t old_size, size_t align,
                                size_t size) {
  (void)old_size, (void)align;
  void *memory = realloc(old, size);
  if (!memory)
    __builtin_trap();
  return memory;
}

SH_EXPORT_("stagehost:stage/stage@1.0.0#init")
const void *sh_export_init(const char *config, size_t len) {
  sh_verdict verdict =
      sh_stage_.process
          ? sh_read_config(sh_stage_.config, (sh_slice){config, len})
          : sh_fail("SH_STAGE has no `.process`; give it the stage's function");
  if (verdict.tag == CONTINUE && sh_stage_.init)
    verdict = sh_stage_.init();
  sh_arena_keep();
  return answer_result(verdict);
}

SH_EXPORT_("stagehost:stage/stage@1.0.0#process")
const void *sh_export_process(const char *payload, size_t len) {
  start_call();
  return answer(sh_stage_.process((sh_slice){payload, len}));
}

const void *sh_tick_(sh_verdict (*function)(bool), bool closing) {
  start_call();
  return answer_result(function(closing));
}
