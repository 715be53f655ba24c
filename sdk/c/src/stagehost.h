// Write a stagehost stage in C.
//
// Whatever these functions return lives in an arena that is emptied when the
// call ends, so nothing is freed by hand. What `init` is given or allocates
// lasts as long as the instance.

#ifndef STAGEHOST_H
#define STAGEHOST_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define SH_PRINTF(n) __attribute__((format(printf, n, n + 1)))

// ---- Slices and memory

// Bytes or text, not ended by a NUL. An absent value has a null `ptr`.
typedef struct {
  const char *ptr;
  size_t len;
} sh_slice;

#define SH_NONE ((sh_slice){NULL, 0})

// Prints a slice: `sh_fail("bad kind %.*s", SH_ARG(kind))`.
#define SH_ARG(slice) (int)(slice).len, (slice).ptr ? (slice).ptr : ""

// A view of a C string; SH_NONE for NULL.
sh_slice sh_str(const char *text);
// A copy that ends in a NUL; NULL for SH_NONE.
const char *sh_cstr(sh_slice slice);
// Whether the slice is present and equal to `text`.
bool sh_is(sh_slice slice, const char *text);
bool sh_is_utf8(sh_slice slice);
// As printf, into the arena. A NUL follows the result.
SH_PRINTF(1) sh_slice sh_format(const char *format, ...);

// Uninitialised memory, aligned for any type. It never returns NULL: running
// out fails the message.
void *sh_alloc(size_t size);

// For long loops: `sh_release` frees all that the arena gave since the mark.
typedef struct {
  struct sh_block *block;
  size_t used;
} sh_mark;

sh_mark sh_mark_here(void);
void sh_release(sh_mark mark);

// ---- Verdicts

typedef struct {
  uint8_t tag;
  sh_slice text;
} sh_verdict;

// Hands the message, with any edits, to the next stage.
sh_verdict sh_continue(void);
// Stops on purpose, with a short reason such as "too_cold".
SH_PRINTF(1) sh_verdict sh_drop(const char *format, ...);
// Fails the message, and discards what the call did since its last flush.
SH_PRINTF(1) sh_verdict sh_fail(const char *format, ...);

// Unless `condition` holds, fails the message with the file, the line and a
// printf-style text. The next message gets a fresh instance.
#define SH_ASSERT(condition, ...)                                              \
  ((condition) ? (void)0 : sh_abort(__FILE__, __LINE__, __VA_ARGS__))

SH_PRINTF(3)
_Noreturn void sh_abort(const char *file, int line, const char *format, ...);

// ---- The message in hand
//
// Everything but payloads, signatures and state values must be UTF-8.

typedef struct {
  sh_slice name, value;
} sh_pair;

typedef struct {
  const sh_pair *items;
  size_t count;
} sh_pairs;

sh_slice sh_id(void); // SH_NONE until it has met an `id` stage
sh_slice sh_kind(void);
uint32_t sh_version(void);
sh_slice sh_from_id(void);
sh_slice sh_to_id(void);       // or SH_NONE
uint64_t sh_timestamp(void);   // nanoseconds since the Unix epoch
sh_slice sh_content_key(void); // or SH_NONE
sh_slice sh_in_reply_to(void); // or SH_NONE
bool sh_verified(void);
sh_slice sh_signature(void); // or SH_NONE
sh_slice sh_signed_bytes(void);

void sh_set_payload(sh_slice payload);
void sh_set_kind(sh_slice kind);
void sh_set_version(uint32_t version);
void sh_set_to_id(sh_slice to_id);     // SH_NONE clears it
void sh_set_content_key(sh_slice key); // SH_NONE clears it
void sh_set_in_reply_to(sh_slice id);  // SH_NONE clears it

// Headers travel with the message and are signed.
sh_slice sh_header(const char *name); // or SH_NONE
sh_pairs sh_headers(void);
void sh_set_header(const char *name, sh_slice value); // SH_NONE removes it

// Metadata stays on this node.
sh_slice sh_meta(const char *name); // or SH_NONE
sh_pairs sh_metadata(void);
void sh_set_meta(const char *name, sh_slice value); // SH_NONE removes it

// Records a warning on the message's outcome, and lets it go on.
SH_PRINTF(1) void sh_warn(const char *format, ...);

// Sends a child to the next stage, whether this message continues or is
// dropped. It inherits the kind, headers and metadata as they stand now.
void sh_emit(sh_slice payload);
// The same, with its own kind (unless SH_NONE) and `count` more metadata.
void sh_emit_with(sh_slice payload, sh_slice kind, const sh_pair *meta,
                  size_t count);
// Releases the children so far, and waits while downstream is full. They stand
// even if the call then fails, so a retry may repeat them.
void sh_flush(void);

// ---- Durable state, committed with the message's outcome

typedef struct {
  const sh_slice *items;
  size_t count;
} sh_slices;

sh_slice sh_state_get(sh_slice key); // or SH_NONE
void sh_state_set(sh_slice key, sh_slice value);
void sh_state_set_for(sh_slice key, sh_slice value, uint64_t ttl_ms);
void sh_state_delete(sh_slice key);
// Up to `limit` keys in byte order, starting past `after` unless it is SH_NONE.
sh_slices sh_state_keys(sh_slice prefix, sh_slice after, uint32_t limit);

// ---- The node

typedef enum { SH_TRACE, SH_DEBUG, SH_INFO, SH_WARN, SH_ERROR } sh_level;

SH_PRINTF(2) void sh_log(sh_level level, const char *format, ...);
// Nanoseconds since the Unix epoch.
uint64_t sh_now(void);
// A trait such as "chill", from 0 to 100, or -1 if the node lacks it.
int sh_personality(const char *name);

// ---- Reading JSON

#define SH_JSON_MAX_DEPTH 128

typedef enum {
  SH_JSON_MISSING,
  SH_JSON_INVALID,
  SH_JSON_NULL,
  SH_JSON_BOOL,
  SH_JSON_NUMBER,
  SH_JSON_STRING,
  SH_JSON_ARRAY,
  SH_JSON_OBJECT,
} sh_json_type;

// A checked value. Get one only from the functions below.
typedef struct {
  sh_json_type type;
  sh_slice text;     // as it is spelled in the source
  const char *error; // why it is SH_JSON_INVALID, and otherwise NULL
} sh_json;

// Checks the whole text, its encoding included. It builds and copies nothing.
// SH_NONE gives SH_JSON_MISSING.
sh_json sh_json_parse(sh_slice text);
// The value at a pointer such as "/a/0". Of repeated keys the last counts. An
// invalid value stays invalid, and a malformed pointer gives one.
sh_json sh_json_at(sh_json json, const char *pointer);
// What is wrong with a pointer, or NULL.
const char *sh_json_pointer_error(const char *pointer);

// Each is false, and leaves `out` alone, if the value is of another type or
// does not fit. An integer has no fraction and no exponent.
bool sh_json_bool(sh_json json, bool *out);
bool sh_json_integer(sh_json json, int64_t *out);
bool sh_json_number(sh_json json, double *out);
bool sh_json_string(sh_json json, sh_slice *out);

// Walks an array or an object; anything else has no items.
//
//   for (sh_json_cursor at = sh_json_items(json); sh_json_next(&at);)
//     sh_emit(at.value.text);
typedef struct {
  sh_json key; // SH_JSON_MISSING in an array
  sh_json value;
  const char *next_, *end_;
} sh_json_cursor;

sh_json_cursor sh_json_items(sh_json json);
bool sh_json_next(sh_json_cursor *cursor);

// ---- Writing JSON

// Start with `sh_writer out = {0}`. It adds commas and escapes by itself.
typedef struct {
  char *ptr;
  size_t len, capacity;
  int depth;
} sh_writer;

void sh_begin_object(sh_writer *out);
void sh_end_object(sh_writer *out);
void sh_begin_array(sh_writer *out);
void sh_end_array(sh_writer *out);
// Returns `out`, for `sh_write_bool(sh_key(&out, "ok"), true)`.
sh_writer *sh_key(sh_writer *out, const char *key);
sh_writer *sh_key_slice(sh_writer *out, sh_slice key);
void sh_write_null(sh_writer *out);
void sh_write_bool(sh_writer *out, bool value);
void sh_write_integer(sh_writer *out, int64_t value);
void sh_write_number(sh_writer *out, double value);  // null unless finite
void sh_write_string(sh_writer *out, sh_slice text); // null for SH_NONE
void sh_write_json(sh_writer *out, sh_json json);    // null if it is missing
sh_slice sh_written(const sh_writer *out);

// ---- Config

typedef enum {
  SH_FIELD_BOOL,
  SH_FIELD_INT,
  SH_FIELD_INT64,
  SH_FIELD_DOUBLE,
  SH_FIELD_STRING,
  SH_FIELD_JSON,
} sh_field_type;

typedef struct {
  const char *name;
  void *target;
  sh_field_type type;
  bool required;
} sh_field;

// The table of a stage's settings. Any other key is refused.
#define SH_CONFIG(...) ((const sh_field[]){__VA_ARGS__, {0}})

// Each fills a static bool, int, int64_t, double, const char * or sh_json. An
// optional one keeps its initial value when the key is absent.
#define SH_REQUIRED(name, target) {name, target, SH_TYPE_OF_(target), true}
#define SH_OPTIONAL(name, target) {name, target, SH_TYPE_OF_(target), false}

#define SH_TYPE_OF_(target)                                                    \
  _Generic((target),                                                           \
      bool *: SH_FIELD_BOOL,                                                   \
      int *: SH_FIELD_INT,                                                     \
      int64_t *: SH_FIELD_INT64,                                               \
      double *: SH_FIELD_DOUBLE,                                               \
      const char **: SH_FIELD_STRING,                                          \
      sh_json *: SH_FIELD_JSON)

// ---- The stage

typedef struct {
  sh_verdict (*process)(sh_slice payload);
  // Optional: from SH_CONFIG.
  const sh_field *config;
  // Optional: runs once the config is read, and refuses it with `sh_fail`.
  sh_verdict (*init)(void);
} sh_stage;

extern const sh_stage sh_stage_;

// Declares the stage: `SH_STAGE(.process = keep, .config = SH_CONFIG(...));`
#define SH_STAGE(...) const sh_stage sh_stage_ = {__VA_ARGS__}

// Adds `sh_verdict function(bool closing)`, which runs with a blank message at
// the entry's `tick` interval and when the inputs end.
#define SH_TICK(function)                                                      \
  SH_EXPORT_("stagehost:stage/timer@1.0.0#tick")                               \
  const void *sh_export_tick_(bool closing) {                                  \
    return sh_tick_(function, closing);                                        \
  }                                                                            \
  const void *sh_export_tick_(bool closing)

const void *sh_tick_(sh_verdict (*function)(bool), bool closing);

// Editors and linters read this header as native code.
#ifdef __wasm__
#define SH_EXPORT_(name) __attribute__((export_name(name)))
#else
#define SH_EXPORT_(name)
#endif

#endif
