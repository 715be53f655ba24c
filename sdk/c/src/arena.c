// The memory of one call: a stack of blocks from malloc.

#include "internal.h"

#include <stdlib.h>

enum { BLOCK_SIZE = 60 * 1024, ALIGNMENT = _Alignof(max_align_t) };

struct sh_block {
  struct sh_block *below;
  size_t size;
  _Alignas(max_align_t) char bytes[];
};

static sh_mark top, kept;

static void push_block(size_t size) {
  struct sh_block *block = malloc(sizeof *block + size);
  // An assertion would need memory for its text, and the host names the cause.
  if (!block)
    __builtin_trap();
  block->below = top.block;
  block->size = size;
  top = (sh_mark){block, 0};
}

void *sh_alloc(size_t size) {
  SH_ASSERT(size <= PTRDIFF_MAX, "cannot allocate %zu bytes", size);
  size = (size + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
  if (!top.block || size > top.block->size - top.used)
    push_block(size > BLOCK_SIZE ? size : BLOCK_SIZE);
  void *memory = top.block->bytes + top.used;
  top.used += size;
  return memory;
}

sh_mark sh_mark_here(void) { return top; }

void sh_release(sh_mark mark) {
  while (top.block != mark.block) {
    SH_ASSERT(top.block != kept.block, "this mark was already released");
    struct sh_block *below = top.block->below;
    free(top.block);
    top = (sh_mark){below, below ? below->size : 0};
  }
  top = mark;
}

void sh_arena_reset(void) { sh_release(kept); }

void sh_arena_keep(void) {
  // With an empty block always at hand, a small call never reaches malloc.
  push_block(BLOCK_SIZE);
  kept = top;
}
