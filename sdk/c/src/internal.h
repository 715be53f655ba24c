// What the SDK's files share. Not for stages.

#ifndef STAGEHOST_INTERNAL_H
#define STAGEHOST_INTERNAL_H

#include "stagehost.h"

#include <stdarg.h>

// Frees all but what `sh_arena_keep` has kept.
void sh_arena_reset(void);
// Makes everything allocated so far last as long as the instance.
void sh_arena_keep(void);

// The length of the UTF-8 character at `at`, or 0 if it is malformed.
size_t sh_utf8_length(const char *at, const char *end);
// Formats text for the host, which traps on anything but UTF-8: each stray
// byte becomes `?`.
sh_slice sh_format_text(const char *format, va_list args);

// Declares `text`, formatted from the variadic arguments after `format`.
#define FORMAT(text, format)                                                   \
  va_list args;                                                                \
  va_start(args, format);                                                      \
  sh_slice text = sh_format_text(format, args);                                \
  va_end(args)

static inline bool sh_json_is_space(char c) {
  return c == ' ' || c == '\n' || c == '\r' || c == '\t';
}

// The type of the value that starts with `first`.
static inline sh_json_type sh_json_type_of(char first) {
  switch (first) {
  case '{':
    return SH_JSON_OBJECT;
  case '[':
    return SH_JSON_ARRAY;
  case '"':
    return SH_JSON_STRING;
  case 't':
  case 'f':
    return SH_JSON_BOOL;
  case 'n':
    return SH_JSON_NULL;
  default:
    return first == '-' || (first >= '0' && first <= '9') ? SH_JSON_NUMBER
                                                          : SH_JSON_INVALID;
  }
}

// Fills the fields, of which there may be none, from a JSON object.
sh_verdict sh_read_config(const sh_field *fields, sh_slice text);

#endif
