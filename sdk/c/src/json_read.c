// Finds and converts values in JSON that json_check.c has accepted.

#include "internal.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

static const char *skip_string(const char *at) {
  for (at++; *at != '"'; at++)
    if (*at == '\\')
      at++;
  return at + 1;
}

// Only for a value inside an array or object, whose closing bracket ends every
// scan.
static const char *skip_value(const char *at) {
  if (*at != '"' && *at != '[' && *at != '{') {
    while (*at != ',' && *at != ']' && *at != '}' && !sh_json_is_space(*at))
      at++;
    return at;
  }
  int depth = 0;
  do {
    if (*at == '"') {
      at = skip_string(at);
    } else {
      depth += (*at == '[' || *at == '{') - (*at == ']' || *at == '}');
      at++;
    }
  } while (depth);
  return at;
}

static bool take_value(sh_json_cursor *cursor, sh_json *out) {
  const char *at = cursor->next_;
  if (!at)
    return false;
  while (*at == ',' || *at == ':' || sh_json_is_space(*at))
    at++;
  if (at == cursor->end_)
    return false;
  cursor->next_ = skip_value(at);
  *out =
      (sh_json){sh_json_type_of(*at), {at, (size_t)(cursor->next_ - at)}, NULL};
  return true;
}

sh_json_cursor sh_json_items(sh_json json) {
  if (json.type != SH_JSON_ARRAY && json.type != SH_JSON_OBJECT)
    return (sh_json_cursor){0};
  return (sh_json_cursor){.next_ = json.text.ptr + 1,
                          .end_ = json.text.ptr + json.text.len - 1};
}

bool sh_json_next(sh_json_cursor *cursor) {
  if (cursor->end_ && *cursor->end_ == '}' && !take_value(cursor, &cursor->key))
    return false;
  return take_value(cursor, &cursor->value);
}

// A step is one part of a pointer, between slashes.
static bool key_is(sh_json key, sh_slice step) {
  sh_mark mark = sh_mark_here();
  sh_slice name = SH_NONE;
  sh_json_string(key, &name);
  size_t i = 0, j = 0;
  for (; i < name.len && j < step.len; i++, j++) {
    char wanted = step.ptr[j];
    if (wanted == '~')
      wanted = step.ptr[++j] == '0' ? '~' : '/';
    if (name.ptr[i] != wanted)
      break;
  }
  sh_release(mark);
  return i == name.len && j == step.len;
}

static bool read_digits(sh_slice text, uint64_t *out) {
  *out = 0;
  for (size_t i = 0; i < text.len; i++) {
    unsigned digit = (unsigned)(text.ptr[i] - '0');
    if (digit > 9 || *out > (UINT64_MAX - 9) / 10)
      return false;
    *out = *out * 10 + digit;
  }
  return text.len == 1 || (text.len && text.ptr[0] != '0');
}

static sh_json child(sh_json parent, sh_slice step) {
  sh_json found = {.type = SH_JSON_MISSING};
  sh_json_cursor at = sh_json_items(parent);
  uint64_t index;
  if (parent.type == SH_JSON_OBJECT) {
    while (sh_json_next(&at))
      if (key_is(at.key, step))
        found = at.value;
  } else if (read_digits(step, &index)) {
    while (sh_json_next(&at))
      if (index-- == 0)
        return at.value;
  }
  return found;
}

const char *sh_json_pointer_error(const char *pointer) {
  const char *advice = *pointer && *pointer != '/' ? "start it with `/`" : NULL;
  for (const char *at = pointer; *at && !advice; at++)
    if (*at == '~' && at[1] != '0' && at[1] != '1')
      advice = "write `~` as `~0`, and `/` in a key as `~1`";
  if (!advice)
    return NULL;
  return sh_format("`%s` is not a JSON pointer; %s", pointer, advice).ptr;
}

sh_json sh_json_at(sh_json json, const char *pointer) {
  const char *error = json.error ? json.error : sh_json_pointer_error(pointer);
  if (error)
    return (sh_json){SH_JSON_INVALID, SH_NONE, error};
  while (*pointer++) {
    sh_slice step = {pointer, strcspn(pointer, "/")};
    json = child(json, step);
    pointer += step.len;
  }
  return json;
}

bool sh_json_bool(sh_json json, bool *out) {
  if (json.type != SH_JSON_BOOL)
    return false;
  *out = json.text.ptr[0] == 't';
  return true;
}

bool sh_json_integer(sh_json json, int64_t *out) {
  if (json.type != SH_JSON_NUMBER)
    return false;
  bool negative = json.text.ptr[0] == '-';
  sh_slice digits = {json.text.ptr + negative, json.text.len - negative};
  uint64_t size;
  if (!read_digits(digits, &size) || size > (uint64_t)INT64_MAX + negative)
    return false;
  *out = (int64_t)(negative ? 0 - size : size);
  return true;
}

// Up to 15 digits and their power of ten are exact as doubles, so one division
// rounds correctly. It is far cheaper than strtod.
static bool read_short_decimal(sh_slice text, double *out) {
  if (text.len > 15)
    return false;
  bool negative = text.ptr[0] == '-', fraction = false;
  double digits = 0, scale = 1;
  for (size_t i = negative; i < text.len; i++) {
    char c = text.ptr[i];
    if (c == 'e' || c == 'E')
      return false;
    if (c == '.') {
      fraction = true;
    } else {
      digits = digits * 10 + (c - '0');
      scale *= fraction ? 10 : 1;
    }
  }
  *out = (negative ? -digits : digits) / scale;
  return true;
}

bool sh_json_number(sh_json json, double *out) {
  if (json.type != SH_JSON_NUMBER)
    return false;
  if (read_short_decimal(json.text, out))
    return true;
  sh_mark mark = sh_mark_here();
  double number = strtod(sh_cstr(json.text), NULL);
  sh_release(mark);
  if (isfinite(number))
    *out = number;
  return isfinite(number);
}

static uint32_t read_hex(const char *at) {
  uint32_t code = 0;
  for (int i = 0; i < 4; i++)
    code = code * 16 +
           (uint32_t)(at[i] <= '9' ? at[i] - '0' : (at[i] | 0x20) - 'a' + 10);
  return code;
}

// Reads what follows a backslash. Half a surrogate pair becomes U+FFFD.
static uint32_t read_escape(const char **at) {
  static const char letters[] = "\"\\/bfnrt", meanings[] = "\"\\/\b\f\n\r\t";
  char letter = *(*at)++;
  if (letter != 'u')
    return (uint32_t)meanings[strchr(letters, letter) - letters];
  uint32_t code = read_hex(*at);
  *at += 4;
  if (code < 0xD800 || code > 0xDFFF)
    return code;
  uint32_t low = (*at)[0] == '\\' && (*at)[1] == 'u' ? read_hex(*at + 2) : 0;
  if (code > 0xDBFF || low < 0xDC00 || low > 0xDFFF)
    return 0xFFFD;
  *at += 6;
  return 0x10000 + ((code - 0xD800) << 10) + (low - 0xDC00);
}

static char *put_utf8(char *out, uint32_t code) {
  static const uint8_t leads[] = {0, 0xC0, 0xE0, 0xF0};
  int more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
  *out++ = (char)(leads[more] | code >> 6 * more);
  while (more--)
    *out++ = (char)(0x80 | (code >> 6 * more & 0x3F));
  return out;
}

bool sh_json_string(sh_json json, sh_slice *out) {
  if (json.type != SH_JSON_STRING)
    return false;
  *out = (sh_slice){json.text.ptr + 1, json.text.len - 2};
  if (!memchr(out->ptr, '\\', out->len))
    return true;
  // No escape is shorter than what it stands for.
  char *start = sh_alloc(out->len), *next = start;
  for (const char *at = out->ptr, *end = at + out->len; at < end;) {
    char c = *at++;
    if (c == '\\')
      next = put_utf8(next, read_escape(&at));
    else
      *next++ = c;
  }
  *out = (sh_slice){start, (size_t)(next - start)};
  return true;
}
