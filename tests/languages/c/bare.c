// A stage for the bare WIT, with no SDK: it drops an empty payload, and sets
// the metadata `size` on any other.

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#ifdef __wasm__
#define IMPORT(module, name)                                                   \
  __attribute__((import_module(module), import_name(name)))
#define EXPORT(name) __attribute__((export_name(name)))
#else
#define IMPORT(module, name)
#define EXPORT(name)
#endif

// The layout of both `verdict` and `result<_, string>`.
typedef struct {
  uint8_t tag;
  const char *text;
  size_t len;
} answer;

static const answer proceed = {0, NULL, 0}, empty = {1, "empty", 5};

IMPORT("stagehost:stage/message@1.0.0", "set-meta")
void set_meta(const char *name, size_t name_len, int present, const char *value,
              size_t value_len);

EXPORT("cabi_realloc")
void *cabi_realloc(void *old, size_t old_size, size_t align, size_t size) {
  (void)old_size, (void)align;
  void *memory = realloc(old, size ? size : 1);
  if (!memory)
    abort();
  return memory;
}

EXPORT("stagehost:stage/stage@1.0.0#init")
const answer *init(char *config, size_t len) {
  fprintf(stderr, "bare config %.*s\n", (int)len, config);
  free(config);
  return &proceed;
}

EXPORT("stagehost:stage/stage@1.0.0#process")
const answer *process(char *payload, size_t len) {
  free(payload);
  if (!len)
    return &empty;
  char size[24];
  snprintf(size, sizeof size, "%zu", len);
  set_meta("size", 4, 1, size, strlen(size));
  return &proceed;
}
