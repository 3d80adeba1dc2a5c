/* The entry points of the built-in module, and the room that it needs. */
#include "module/module.h"

#include "module/fatal.h"
#include "module/seamcall.h"
#include "module/state.h"
#include "module/vp/exit.h"

const struct seam_core module_core = {
    .seamcall = seamcall_dispatch,
    .vm_exit = vp_vm_exit,
    .exception = fatal_exception,
    .global_pages = GLOBAL_PAGES,
    .local_pages = 1,
};
