import type { RequestContext } from '@remix-run/fetch-router';
import { getContext } from 'hookscope/remix';
import { is } from '../equal';

// A program of its own, because ../integrations.ts augments AsyncContextTypes, which wins.
type ShopContext = RequestContext & { shop: string };

declare module '@remix-run/fetch-router' {
  interface RouterTypes {
    context: ShopContext;
  }
}
is<ShopContext>()(getContext());
