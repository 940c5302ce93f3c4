// All that importing the package does to the process. `sideEffects` in package.json names it.

import { markUnseenRequests } from './node/unseen';

markUnseenRequests();
