// Slices, UTF-8 and formatting.

#include "internal.h"

#include <stdio.h>
#include <string.h>

sh_slice sh_str(const char *text) {
  return text ? (sh_slice){text, strlen(text)} : SH_NONE;
}

const char *sh_cstr(sh_slice slice) {
  if (!slice.ptr)
    return NULL;
  char *copy = memcpy(sh_alloc(slice.len + 1), slice.ptr, slice.len);
  copy[slice.len] = '\0';
  return copy;
}

bool sh_is(sh_slice slice, const char *text) {
  return slice.ptr && slice.len == strlen(text) &&
         memcmp(slice.ptr, text, slice.len) == 0;
}

size_t sh_utf8_length(const char *at, const char *end) {
  const unsigned char *bytes = (const unsigned char *)at, first = bytes[0];
  if (first < 0x80)
    return 1;
  size_t length = first < 0xE0 ? 2 : first < 0xF0 ? 3 : 4;
  if (first < 0xC2 || first > 0xF4 || length > (size_t)(end - at))
    return 0;
  // These bounds rule out overlong forms, surrogates and all past U+10FFFF.
  unsigned low = first == 0xE0 ? 0xA0 : first == 0xF0 ? 0x90 : 0x80;
  unsigned high = first == 0xED ? 0x9F : first == 0xF4 ? 0x8F : 0xBF;
  if (bytes[1] < low || bytes[1] > high)
    return 0;
  for (size_t i = 2; i < length; i++)
    if ((bytes[i] & 0xC0) != 0x80)
      return 0;
  return length;
}

// How many bytes at the start are UTF-8.
static size_t valid_prefix(sh_slice slice) {
  size_t done = 0, step;
  while (done < slice.len &&
         (step = sh_utf8_length(slice.ptr + done, slice.ptr + slice.len)))
    done += step;
  return done;
}

bool sh_is_utf8(sh_slice slice) { return valid_prefix(slice) == slice.len; }

static char *print(size_t *len, const char *format, va_list args) {
  // A plain reason, as most drops have, skips printf.
  if (!strchr(format, '%')) {
    *len = strlen(format);
    return memcpy(sh_alloc(*len + 1), format, *len + 1);
  }
  enum { GUESS = 128 };
  va_list again;
  va_copy(again, args);
  char *text = sh_alloc(GUESS);
  int needed = vsnprintf(text, GUESS, format, args);
  SH_ASSERT(needed >= 0, "cannot format `%s`", format);
  *len = (size_t)needed;
  if (needed >= GUESS) {
    text = sh_alloc(*len + 1);
    vsnprintf(text, *len + 1, format, again);
  }
  va_end(again);
  return text;
}

sh_slice sh_format(const char *format, ...) {
  va_list args;
  va_start(args, format);
  size_t len;
  const char *text = print(&len, format, args);
  va_end(args);
  return (sh_slice){text, len};
}

sh_slice sh_format_text(const char *format, va_list args) {
  size_t len, done = 0;
  char *text = print(&len, format, args);
  while ((done += valid_prefix((sh_slice){text + done, len - done})) < len)
    text[done] = '?';
  return (sh_slice){text, len};
}
