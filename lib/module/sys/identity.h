/* Which module this is, and what it can do. */
#ifndef MODULE_SYS_IDENTITY_H
#define MODULE_SYS_IDENTITY_H

#include "module/call.h"

#define MODULE_VENDOR_ID      0x8086
#define MODULE_MAJOR_VERSION  1
#define MODULE_MINOR_VERSION  5
#define MODULE_UPDATE_VERSION 25
#define MODULE_BUILD_NUM      954
#define MODULE_BUILD_DATE     20250902

/* TDX_FEATURES0 */
uint64_t module_features(const struct call *c);

#endif
