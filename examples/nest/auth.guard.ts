import { Injectable, type CanActivate } from '@nestjs/common';
import { UnauthorizedError, useBearerToken } from 'hookscope';
import { updateUser } from './hooks.js';

@Injectable()
export class AuthGuard implements CanActivate {
  canActivate(): boolean {
    // The token stands for the user's id here. A real guard verifies it.
    const id = useBearerToken();
    if (!id) throw new UnauthorizedError();
    updateUser({ id });
    return true;
  }
}
