// Checks that a text is JSON (RFC 8259), so that json_read.c need not.

#include "internal.h"

#include <ctype.h>
#include <string.h>

typedef struct {
  const char *at, *end;
  const char *problem;
} checker;

static bool refuse(checker *c, const char *problem) {
  c->problem = problem;
  return false;
}

// NUL stands for the end too, since it is wrong everywhere.
static char peek(const checker *c) { return c->at < c->end ? *c->at : '\0'; }

static bool take(checker *c, char wanted) {
  if (peek(c) != wanted)
    return false;
  c->at++;
  return true;
}

static void skip_space(checker *c) {
  while (sh_json_is_space(peek(c)))
    c->at++;
}

static bool digits(checker *c) {
  const char *start = c->at;
  while (peek(c) >= '0' && peek(c) <= '9')
    c->at++;
  return c->at > start || refuse(c, "expected a digit");
}

static bool number(checker *c) {
  take(c, '-');
  if (!take(c, '0') && !digits(c))
    return false;
  if (take(c, '.') && !digits(c))
    return false;
  if (!take(c, 'e') && !take(c, 'E'))
    return true;
  if (!take(c, '+'))
    take(c, '-');
  return digits(c);
}

static bool escape(checker *c) {
  if (take(c, 'u')) {
    for (int i = 0; i < 4; i++, c->at++)
      if (!isxdigit((unsigned char)peek(c)))
        return refuse(c, "expected a hex digit");
    return true;
  }
  if (!peek(c) || !strchr("\"\\/bfnrt", peek(c)))
    return refuse(c, "an unknown escape");
  c->at++;
  return true;
}

static bool string(checker *c) {
  if (!take(c, '"'))
    return refuse(c, "expected a string");
  while (c->at < c->end) {
    unsigned char byte = (unsigned char)*c->at;
    if (byte < 0x20)
      return refuse(c, "a control character in a string");
    size_t length = byte < 0x80 ? 1 : sh_utf8_length(c->at, c->end);
    if (!length)
      return refuse(c, "invalid UTF-8");
    c->at += length;
    if (byte == '"')
      return true;
    if (byte == '\\' && !escape(c))
      return false;
  }
  return refuse(c, "an unfinished string");
}

static bool word(checker *c, const char *wanted) {
  for (; *wanted; wanted++)
    if (!take(c, *wanted))
      return refuse(c, "expected a value");
  return true;
}

static bool value(checker *c, int depth);

static bool items(checker *c, char close, int depth) {
  if (depth > SH_JSON_MAX_DEPTH)
    return refuse(c, "nested too deeply");
  c->at++;
  skip_space(c);
  if (take(c, close))
    return true;
  do {
    skip_space(c);
    if (close == '}') {
      if (!string(c))
        return false;
      skip_space(c);
      if (!take(c, ':'))
        return refuse(c, "expected `:`");
      skip_space(c);
    }
    if (!value(c, depth))
      return false;
    skip_space(c);
  } while (take(c, ','));
  return take(c, close) || refuse(c, close == '}' ? "expected `,` or `}`"
                                                  : "expected `,` or `]`");
}

static bool value(checker *c, int depth) {
  switch (sh_json_type_of(peek(c))) {
  case SH_JSON_OBJECT:
    return items(c, '}', depth + 1);
  case SH_JSON_ARRAY:
    return items(c, ']', depth + 1);
  case SH_JSON_STRING:
    return string(c);
  case SH_JSON_NUMBER:
    return number(c);
  case SH_JSON_BOOL:
    return word(c, peek(c) == 't' ? "true" : "false");
  default:
    return word(c, "null");
  }
}

sh_json sh_json_parse(sh_slice text) {
  if (!text.ptr)
    return (sh_json){.type = SH_JSON_MISSING};
  checker c = {text.ptr, text.ptr + text.len, "more after the value"};
  skip_space(&c);
  const char *start = c.at;
  if (value(&c, 0)) {
    sh_slice found = {start, (size_t)(c.at - start)};
    skip_space(&c);
    if (c.at == c.end)
      return (sh_json){sh_json_type_of(*start), found, NULL};
  }
  sh_slice error =
      sh_format("not JSON: %s at byte %td", c.problem, c.at - text.ptr);
  return (sh_json){SH_JSON_INVALID, SH_NONE, error.ptr};
}
