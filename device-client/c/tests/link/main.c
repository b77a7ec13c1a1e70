#include <shv.h>

void shv_panic(void) {
    for (;;) {
    }
}

/* A float in a call is what differs between the ABIs. */
int main(void) { return (int)shv_progress(NULL, 0, 0.5F); }
